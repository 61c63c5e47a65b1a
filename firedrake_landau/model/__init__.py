"""What is solved: species, fields, reactions and boundary conditions. No numerics."""
