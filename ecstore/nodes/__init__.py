"""Places that hold keys and values. This layer knows nothing of codes or pools."""
