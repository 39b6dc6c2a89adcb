// An L-shape, finer at its re-entrant corner. Make it with: gmsh -2 lshape.geo
h = 0.08;
Point(1) = {0, 0, 0, h};
Point(2) = {2, 0, 0, h};
Point(3) = {2, 1, 0, h};
Point(4) = {1, 1, 0, h / 4};
Point(5) = {1, 2, 0, h};
Point(6) = {0, 2, 0, h};
For i In {1:6}
  Line(i) = {i, i % 6 + 1};
EndFor
Curve Loop(1) = {1:6};
Plane Surface(1) = {1};

Physical Surface("plate", 1) = {1};
Physical Curve("east_end", 2) = {2};
Physical Curve("north_end", 3) = {5};
Physical Curve("notch", 4) = {3, 4};
Physical Curve("back", 5) = {1, 6};
