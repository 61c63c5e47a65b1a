// The unit square in unstructured quadrilaterals, 8 to a side. Its boundary has id 1.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1};
Physical Curve(1) = {1:4};
Physical Surface(1) = {1};
Mesh.MeshSizeMin = 1 / 8;
Mesh.MeshSizeMax = 1 / 8;
Mesh.Algorithm = 5;
Mesh.RecombineAll = 1;
