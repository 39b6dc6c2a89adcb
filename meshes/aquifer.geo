// An aquifer between a river and a lake, in km, with five well fields around a site.
// Make it with: gmsh -2 aquifer.geo
SetFactory("OpenCASCADE");
Point(1) = {0, 0, 0};
Point(2) = {1, -0.1, 0};
Point(3) = {2, 0.1, 0};
Point(4) = {2, 1.1, 0};
Point(5) = {1, 1.3, 0};
Point(6) = {0, 1.2, 0};
Spline(1) = {1, 2, 3};
Line(2) = {3, 4};
Spline(3) = {4, 5, 6};
Line(4) = {6, 1};
Curve Loop(1) = {1:4};
Plane Surface(1) = {1};

Rectangle(2) = {0.8, 0.45, 0, 0.5, 0.3};
Disk(3) = {0.55, 0.35, 0, 0.07};
Disk(4) = {0.55, 0.85, 0, 0.07};
Disk(5) = {1.05, 0.22, 0, 0.07};
Disk(6) = {1.05, 0.98, 0, 0.07};
Disk(7) = {1.55, 0.6, 0, 0.07};
BooleanFragments{ Surface{1}; Delete; }{ Surface{2:7}; Delete; }

Physical Surface("site", 1) = {2};
Physical Surface("wells", 2) = {3:7};
Physical Surface("ground", 3) = {8};
Physical Curve("river", 4) = Curve In BoundingBox{-0.01, -1, -1, 0.01, 2, 1};
Physical Curve("lake", 5) = Curve In BoundingBox{1.99, -1, -1, 2.01, 2, 1};
Mesh.MeshSizeMax = 0.06;
Mesh.MeshSizeFromCurvature = 12;
