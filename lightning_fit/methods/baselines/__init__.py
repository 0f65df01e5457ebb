"""Methods that learn nothing, against which the papers' methods are measured."""
