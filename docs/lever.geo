SetFactory("OpenCASCADE");
Box(1) = {0, -9, 0, 62, 18, 8};
Sphere(2) = {52, 0, 7, 10, -Pi / 2, Asin(-0.7)};
BooleanFragments{Volume{1, 2}; Delete;}{}

Physical Volume("arm") = {1};
Physical Volume("foot") = {2};
Physical Surface("root") = Surface In BoundingBox{-1, -10, -1, 1, 10, 9};
Physical Surface("top") = Surface In BoundingBox{-1, -10, 7, 63, 10, 9};
sole() = Surface In BoundingBox{40, -11, -4, 64, 11, 1};
sole() -= Surface In BoundingBox{40, -11, -1, 64, 11, 1};
Physical Surface("sole") = sole();

// The cells are small where the foot touches, and curved.
Field[1] = MathEval;
Field[1].F = "Min(7, Max(0.2, 0.6 * Sqrt((x - 52)^2 + y^2 + (z + 3)^2) - 0.2))";
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.ElementOrder = 2;
