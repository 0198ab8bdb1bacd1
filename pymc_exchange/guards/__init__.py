"""What refuses a wrong use of a model."""
