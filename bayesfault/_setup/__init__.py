"""From files and settings to the parts of a model, with every default chosen and explained."""
