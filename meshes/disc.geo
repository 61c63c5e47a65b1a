// A disc of radius 2. Its boundary has id 1.
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 2};
Physical Curve(1) = {1};
Physical Surface(1) = {1};
Mesh.MeshSizeMin = 0.08;
Mesh.MeshSizeMax = 0.08;
