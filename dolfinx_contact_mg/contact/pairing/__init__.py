"""From partners to slaves and masters: patches, their roles, and which of them are awake."""
