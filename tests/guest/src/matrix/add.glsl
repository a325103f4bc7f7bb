void main() {
    uvec2 at = gl_GlobalInvocationID.xy;
    if (at.x >= n || at.y >= n) return;
    uint index = at.y * n + at.x;
    store(index, a[index] + b[index]);
}
