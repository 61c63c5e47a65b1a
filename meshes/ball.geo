// The unit ball in tetrahedra. Its boundary has id 1.
SetFactory("OpenCASCADE");
Sphere(1) = {0, 0, 0, 1};
Physical Surface(1) = {1};
Physical Volume(1) = {1};
Mesh.MeshSizeMin = 0.15;
Mesh.MeshSizeMax = 0.15;
