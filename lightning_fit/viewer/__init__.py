"""The browser viewer behind `lightning-fit view`."""
