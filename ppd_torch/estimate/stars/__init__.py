"""The stars of an image: the PSF that they show, and their places and fluxes under a known one."""
