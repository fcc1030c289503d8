% Makes the fixtures in this folder: run `octave make.m` here.
save_header_format_string("# Created by Octave");

% A capture without noise, whose sizes all differ, inside a struct and with its frames in a cell array.
N = 4; M_R = 3; M_T = 2; K = 7; T = 5; I = 6;
wave = @(varargin) reshape(exp(1j * (1:prod([varargin{:}])) .^ 2 / 3), varargin{:});
H = wave(M_R, N); G = wave(N, M_T, I); X = wave(T, M_T);
run.p = wave(K, N); run.w = int8(sign(real(wave(K, M_T)))); run.S = diag(wave(N, 1));
run.note = "two\n# name: pilots\n# type: scalar\n5\nlines";
pilots = 3; run.decode = @(x) x + pilots;
run.pilots = X(1:2, :); run.noise_var = 0.25;
for i = 1:I
  for k = 1:K
    run.y{i}(:, :, k) = single(H * run.S * diag(run.p(k, :)) * G(:, :, i) * diag(double(run.w(k, :))) * X.');
  end
end
save("-text", "capture.txt", "run", "H", "G", "X");
kept = run; run = rmfield(run, "decode");
save("-v7", "capture_v7.mat", "run", "H", "G", "X");

% One value of every type. Those under `numbers` must read the same from each file.
numbers = struct();
numbers.scalar = 2.5; numbers.complex = 1 - 2j; numbers.single = single(1.5); numbers.single_complex = single(2j);
numbers.matrix = [1 2 3; 4 5 6]; numbers.complex_matrix = [1 2j 3; 4 5 -6j];
numbers.cube = reshape(1:24, 2, 3, 4); numbers.single_cube = single(numbers.cube * (1 + 2j));
numbers.special = [NaN Inf -Inf NA 1e-310]; numbers.complex_special = complex([NaN 1], [2 -Inf]);
numbers.flag = true; numbers.flags = logical([1 0 1; 0 0 1]);
numbers.integer = int32(-7); numbers.integers = uint16([1 2 3; 4 5 6]);
numbers.identity = eye(3); numbers.diagonal = diag([1j 2 3]); numbers.wide = single(eye(2, 3));
numbers.rows = eye(3)([2 3 1], :); numbers.columns = eye(3)(:, [2 3 1]);
numbers.range = 1:4; numbers.tenths = 0:0.1:0.3; numbers.falling = 5:-2:0; numbers.empty = [];
numbers.sparse = sparse([0 2 0; 3 0 4]); numbers.sparse_complex = sparse([0 2j 0; 3 0 4]);
numbers.nested.deeper.value = 9; numbers.frames = {[1 2; 3 4], [5 6; 7 8], [9 10; 11 12]};
numbers.grid = {1, 2, 3; 4, 5, 6};
save("-v6", "types_v6.mat", "numbers");
others.text = ["ab"; "cd"]; others.empty_text = ""; others.accents = "é\r\nà"; others.block = repmat("a", [2 2 2]);
others.mixed = {1, "two", {3}}; others.records = struct("a", {1, 2}); others.none = struct("a", {});
others.named = @sin; others.closure = wave; others.capturing = kept.decode; others.found = find([0 1 1]);
others.mask = sparse(logical([1 0; 0 1])); others.nothing = {}; others.bare = struct(); others.endless = 1:1e15;
others.last = 1;
global shared; shared = 4;
save("-text", "types.txt", "others", "numbers", "shared");
