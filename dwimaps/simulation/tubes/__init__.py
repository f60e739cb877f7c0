"""Packs that change along their axis: beaded and undulating axons, and cells among them."""
