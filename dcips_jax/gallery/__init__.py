"""The bundled study files, and the tables behind the figures. Each table is a function of the seed."""
