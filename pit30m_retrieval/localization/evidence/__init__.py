"""What one query says of where it is, in the forms that fusion and tracking work on."""
