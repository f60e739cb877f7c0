"""Multimodal apparent diffusion: the model, the successive fit and the joint one."""
