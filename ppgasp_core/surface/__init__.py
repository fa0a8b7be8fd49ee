"""The ground that each cell covers, on any grid or mesh: its area, the cell at a place, and pixels."""
