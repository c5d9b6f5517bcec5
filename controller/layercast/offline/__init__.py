"""The offline work, from files to results. `layercast` exports it, and the commands call it."""
