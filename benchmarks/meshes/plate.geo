// A plate with a slanted side and a square hole, in triangles. Make it with: gmsh -2 plate.geo
h = 0.3;
Point(1) = {0, 0, 0, h};
Point(2) = {1.2, 0.1, 0, h};
Point(3) = {0.9, 1, 0, h / 2};
Point(4) = {0, 0.9, 0, h};
Point(5) = {0.3, 0.55, 0, h};
Point(6) = {0.5, 0.55, 0, h};
Point(7) = {0.5, 0.75, 0, h};
Point(8) = {0.3, 0.75, 0, h};
For i In {1:4}
  Line(i) = {i, i % 4 + 1};
  Line(4 + i) = {4 + i, 4 + i % 4 + 1};
EndFor
Curve Loop(1) = {1:4};
Curve Loop(2) = {5:8};
Plane Surface(1) = {1, 2};
Physical Surface("plate") = {1};
Physical Curve("left") = {4};
