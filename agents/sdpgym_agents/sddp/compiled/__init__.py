"""The default forward pass and its backward pass as one compiled routine, for small stages."""
