"""What is measured from an image before it is restored. Nothing here is public."""
