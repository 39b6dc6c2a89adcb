// A block with a sloping face, in tetrahedra. Make it with: gmsh -3 wedge.geo
SetFactory("OpenCASCADE");
Wedge(1) = {0, 0, 0, 1.1, 0.9, 0.8, 0.7};
Mesh.MeshSizeMin = 0.7;
Mesh.MeshSizeMax = 0.7;
e = 0.01;
Physical Volume("wedge") = {1};
Physical Surface("left") = Surface In BoundingBox{-e, -e, -e, e, 2, 2};
