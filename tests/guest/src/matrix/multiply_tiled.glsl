shared uint tile_a[TILE][TILE];
shared uint tile_b[TILE][TILE];

void main() {
    uvec2 at = gl_GlobalInvocationID.xy;
    uvec2 own = gl_LocalInvocationID.xy;
    uint sum = 0u;
    for (uint base = 0u; base < n; base += TILE) {
        uvec2 from = base + own;
        tile_a[own.y][own.x] = at.y < n && from.x < n ? a[at.y * n + from.x] : 0u;
        tile_b[own.y][own.x] = from.y < n && at.x < n ? b[from.y * n + at.x] : 0u;
        barrier();
        for (uint k = 0u; k < TILE; k++) sum += tile_a[own.y][k] * tile_b[k][own.x];
        barrier();
    }
    if (at.x < n && at.y < n) store(at.y * n + at.x, sum);
}
