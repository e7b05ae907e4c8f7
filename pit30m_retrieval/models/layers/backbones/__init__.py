"""Networks that turn an image or a BEV into a feature map."""
