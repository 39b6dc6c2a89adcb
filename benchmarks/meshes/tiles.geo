// A pentagon in quadrilaterals. Make it with: gmsh -2 tiles.geo
h = 0.3;
Point(1) = {0, 0, 0, h};
Point(2) = {0.8, -0.1, 0, h};
Point(3) = {1.2, 0.5, 0, h};
Point(4) = {0.7, 1, 0, h};
Point(5) = {0, 0.8, 0, h};
For i In {1:5}
  Line(i) = {i, i % 5 + 1};
EndFor
Curve Loop(1) = {1:5};
Plane Surface(1) = {1};
Recombine Surface{1};
Physical Surface("tiles") = {1};
Physical Curve("left") = {5};
