// The tutorial's invented site, in metres: a pit on a sand terrace, above a gravel valley with a river.
// Make it with: gmsh -2 site.geo
E = 412000; N = 5731000;  // the south-west corner
far = 110; near = 9;      // the sizes of the cells

// The outline, anticlockwise from the south end of the lake's shore.
Point(1) = {E + 60, N, 0, far};
Point(2) = {E + 520, N, 0, far};
Point(3) = {E + 900, N, 0, far};
Point(4) = {E + 1900, N, 0, far};
Point(5) = {E + 2000, N + 650, 0, far};
Point(6) = {E + 1850, N + 1400, 0, far};
Point(7) = {E + 1050, N + 1400, 0, far};
Point(8) = {E + 700, N + 1400, 0, far};
Point(9) = {E + 150, N + 1400, 0, far};
Point(10) = {E + 140, N + 950, 0, far};
Point(11) = {E, N + 450, 0, far};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Spline(4) = {4, 5, 6};
Line(5) = {6, 7}; Line(6) = {7, 8}; Line(7) = {8, 9}; Spline(8) = {9, 10, 11, 1};

// The river and the edge of the terrace, from south to north.
Point(12) = {E + 680, N + 350, 0, far};
Point(13) = {E + 740, N + 700, 0, far};
Point(14) = {E + 600, N + 1050, 0, far};
Spline(9) = {2, 12, 13, 14, 8};
Point(15) = {E + 960, N + 450, 0, far};
Point(16) = {E + 930, N + 900, 0, far};
Spline(10) = {3, 15, 16, 7};

// The pit, 120 m by 80 m.
Point(17) = {E + 1140, N + 660, 0, near};
Point(18) = {E + 1260, N + 660, 0, near};
Point(19) = {E + 1260, N + 740, 0, near};
Point(20) = {E + 1140, N + 740, 0, near};
Line(11) = {17, 18}; Line(12) = {18, 19}; Line(13) = {19, 20}; Line(14) = {20, 17};

Curve Loop(1) = {1, 9, 7, 8};
Curve Loop(2) = {2, 10, 6, -9};
Curve Loop(3) = {3, 4, 5, -10};
Curve Loop(4) = {11:14};
Plane Surface(1) = {1};
Plane Surface(2) = {2};
Plane Surface(3) = {3, 4};
Plane Surface(4) = {4};

// The cells grow with the distance from the pit.
Field[1] = Distance;
Field[1].CurvesList = {11:14};
Field[2] = Threshold;
Field[2].InField = 1;
Field[2].SizeMin = near; Field[2].DistMin = 25;
Field[2].SizeMax = far; Field[2].DistMax = 480;
Background Field = 2;
Mesh.MeshSizeExtendFromBoundary = 0;

Physical Surface("gravel", 1) = {1, 2};
Physical Surface("sand", 2) = {3, 4};
Physical Surface("pit", 3) = {4};
Physical Curve("lake", 4) = {8};
Physical Curve("river", 5) = {9};
Physical Curve("hills", 6) = {4};
