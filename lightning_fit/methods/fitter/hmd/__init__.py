"""The learned fitter on head and hand signals, and its classical baseline."""
