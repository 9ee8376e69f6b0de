"""The `np` and `stnp` of format version 1, which predict as they did until they are trained again."""
