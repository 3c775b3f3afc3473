"""All that touches the internals of PyTensor, nutpie or one version of ArviZ."""
