"""What DOLFINx lacks: entities, geometry, values at nodes, point location and stress dofs."""
