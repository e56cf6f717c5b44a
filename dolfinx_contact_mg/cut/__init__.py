"""From a level set to measures and spaces."""
