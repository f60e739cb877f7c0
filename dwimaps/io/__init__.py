"""Reading and writing NIfTI images, gradient tables and text."""
