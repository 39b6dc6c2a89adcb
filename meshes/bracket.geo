// An angle bracket with a bore, cooled at its foot and heated through the face of its upright.
// Make it with: gmsh -3 bracket.geo
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 2, 1.2, 0.3};
Box(3) = {0, 0, 0.3, 0.4, 1.2, 1.2};
BooleanUnion(4) = { Volume{1}; Delete; }{ Volume{3}; Delete; };
Cylinder(5) = {1.35, 0.6, -1, 0, 0, 2, 0.25};
BooleanDifference(6) = { Volume{4}; Delete; }{ Volume{5}; Delete; };

e = 0.01;
Physical Volume("body", 1) = {6};
Physical Surface("foot", 2) = Surface In BoundingBox{2 - e, -e, -e, 2 + e, 2, 2};
Physical Surface("heater", 3) = Surface In BoundingBox{-e, -e, -e, e, 2, 2};
Physical Surface("bore", 4) = Surface In BoundingBox{1, 0.3, -e, 1.7, 0.9, 0.3 + e};
Mesh.MeshSizeMax = 0.11;
