"""The built-in codecs. The core finds them only through entry points."""
