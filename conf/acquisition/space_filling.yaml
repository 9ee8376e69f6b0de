name: space_filling
