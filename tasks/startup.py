# What `casa-hyperairi register` adds to ~/.casa/startup.py, for pasting there by hand.
try:
    from casa_hyperairi.gotasks import thyperairi
except ImportError as error:
    print("thyperairi is not available in this CASA:", error)
