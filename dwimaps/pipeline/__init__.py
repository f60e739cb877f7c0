"""The public functions: each takes files or arrays through a whole job."""
