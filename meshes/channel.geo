// A 4 by 1 channel with a round obstacle. Ids: 1 left, 2 right, 3 walls, 4 obstacle.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 4, 1};
Disk(2) = {1.5, 0.5, 0, 0.2};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
Physical Curve("inlet", 1) = Curve In BoundingBox{-0.1, -0.1, -1, 0.1, 1.1, 1};
Physical Curve("outlet", 2) = Curve In BoundingBox{3.9, -0.1, -1, 4.1, 1.1, 1};
Physical Curve("walls", 3) = {Curve In BoundingBox{-0.1, -0.1, -1, 4.1, 0.1, 1}, Curve In BoundingBox{-0.1, 0.9, -1, 4.1, 1.1, 1}};
Physical Curve("obstacle", 4) = Curve In BoundingBox{1.2, 0.2, -1, 1.8, 0.8, 1};
Physical Surface(1) = {3};
Mesh.MeshSizeMax = 0.06;
Mesh.MeshSizeFromCurvature = 50;
