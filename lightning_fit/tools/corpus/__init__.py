"""`data=corpus`: any folder of motion as a data set. It is here because reading markers takes a fit."""
