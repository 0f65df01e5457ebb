"""What sensors measure of a body. Each kind is a term of the energy that can also start a fit."""
