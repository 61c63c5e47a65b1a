"""W∗ρ: four ways to sum a kernel over the cells, behind ``Convolution``."""
