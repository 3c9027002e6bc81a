"""How a method tells what is to be drawn of it, with no plotting library. `view` does the rest."""
