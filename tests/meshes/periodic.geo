// The unit square, periodic in x. The bottom has tag 1.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1};
Periodic Curve{2} = {4} Translate{1, 0, 0};
Physical Curve(1) = {1};
Physical Surface(1) = {1};
Mesh.MeshSizeMax = 0.25;
