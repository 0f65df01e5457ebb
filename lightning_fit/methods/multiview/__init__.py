"""Fitting a body to landmarks in calibrated views: section 4 of Hewitt et al., *Procedural Humans*."""
