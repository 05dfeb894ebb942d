"""Pictures: flat images that are decoded whole, and whose files say how a viewer is to show them."""
