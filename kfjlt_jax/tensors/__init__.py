"""The tensors that CP and Tucker fit: read, checked, measured and laid out."""
