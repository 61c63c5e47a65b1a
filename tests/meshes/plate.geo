// A 2 by 1 plate. The left half (cell tag 10) has triangles and the right half (20) quadrilaterals.
// Boundary tags: 1 left, 2 right, 3 both of those, 4 top; the bottom has none.
// The files beside this one are named for the Gmsh options that they were saved with.
Point(1) = {0, 0, 0, 0.6}; Point(2) = {1, 0, 0, 0.6}; Point(3) = {2, 0, 0, 0.6};
Point(4) = {2, 1, 0, 0.6}; Point(5) = {1, 1, 0, 0.6}; Point(6) = {0, 1, 0, 0.6};
Point(7) = {5, 5, 5, 0.6};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 5};
Line(5) = {5, 6}; Line(6) = {6, 1}; Line(7) = {2, 5};
Curve Loop(1) = {1, 7, 5, 6}; Plane Surface(1) = {1};
Curve Loop(2) = {7, -4, -3, -2}; Plane Surface(2) = {2};
Recombine Surface{2};
Physical Curve(1) = {6}; Physical Curve("right", 2) = {3}; Physical Curve(3) = {3, 6}; Physical Curve(4) = {4, 5};
Physical Surface(10) = {1}; Physical Surface(20) = {2}; Physical Surface(30) = {1, 2};
Physical Point(5) = {7};
