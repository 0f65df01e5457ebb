"""One judge for every fit and conversion: is the result a plausible person, and does it explain its input?"""
