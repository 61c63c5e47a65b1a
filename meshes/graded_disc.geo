// A disc of radius 2 whose cells shrink towards the centre. Its boundary has id 1.
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 2};
Physical Curve(1) = {1};
Physical Surface(1) = {1};
Field[1] = MathEval;
Field[1].F = "0.0008 + 0.11 * Sqrt(x^2 + y^2)";
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeFromPoints = 0;
