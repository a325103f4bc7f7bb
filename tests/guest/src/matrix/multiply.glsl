void main() {
    uvec2 at = gl_GlobalInvocationID.xy;
    if (at.x >= n || at.y >= n) return;
    uint sum = 0u;
    for (uint k = 0u; k < n; k++) sum += a[at.y * n + k] * b[k * n + at.x];
    store(at.y * n + at.x, sum);
}
