"""One body-fitting problem, which every kind of fit shares."""
