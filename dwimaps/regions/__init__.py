"""Tables of the maps by region and along tracts, and the registration of an atlas for them."""
