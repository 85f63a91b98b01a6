"""The baseline of shell_speed.py: NGSolve's hybridised TDNNS shell with Regge interpolation, on the same meshes."""

import ngsolve as ng
from ngsolve.meshes import MakeStructuredSurfaceMesh
from shell_timing import serve

X, Y, Z = ng.x, ng.y, ng.z


def hypar():
    supports = {"dirichletx_bbnd": "left", "dirichlety_bbnd": "left|bottom", "dirichletz_bbnd": "left"}
    return {
        "chart": (X - 0.5, Y / 2, (X - 0.5) ** 2 - Y**2 / 4),
        "young": 2e11,
        "shear_factor": 1,
        "supports": (supports, "left|bottom", "left"),
        "load": lambda e, n: ng.CF((0, 0, -8000 * e)),
        "corner": (1, 0, 0),
    }


def hyperboloid():
    radius = ng.sqrt(1 + X**2)
    supports = {"dirichletx_bbnd": "left", "dirichlety_bbnd": "bottom", "dirichletz_bbnd": "top"}
    return {
        "chart": (X, radius * ng.sin(ng.pi / 2 * Y), radius * ng.cos(ng.pi / 2 * Y)),
        "young": 2.85e4,
        "shear_factor": 5 / 6,
        "supports": (supports, "left|bottom|top", ""),
        "load": lambda e, n: 1e4 * e**3 * (Z**2 - Y**2) / (Z**2 + Y**2) * n,
        "corner": (0, 0, 0),
    }


def prepare(name, degree, cells):
    """Build the problem, and return a function that assembles and solves it for a factor on Young's modulus."""
    case, e, nu, factor = {"hypar": hypar, "hyperboloid": hyperboloid}[name](), 1e-3, 0.3, ng.Parameter(1)
    young = case["young"] * factor
    mesh = MakeStructuredSurfaceMesh(quads=False, nx=cells, ny=cells)
    vertex = next(v.nr for v in mesh.vertices if v.point == case["corner"])
    shape = ng.GridFunction(ng.VectorH1(mesh, order=degree))
    shape.Set(ng.CF(case["chart"]) - ng.CF((X, Y, Z)), definedon=mesh.Boundaries(".*"), dual=True)
    mesh.SetDeformation(shape)

    fixed, unturned, unsheared = case["supports"]
    space = (
        ng.VectorH1(mesh, order=degree, **fixed)
        * ng.HDivDivSurface(mesh, order=degree - 1, discontinuous=True)
        * ng.NormalFacetSurface(mesh, order=degree - 1, dirichlet_bbnd=unturned)
        * ng.HCurl(mesh, order=degree - 1, dirichlet_bbnd=unsheared)
    )
    regge = ng.HCurlCurl(mesh, order=degree - 1, discontinuous=True)
    n = ng.specialcf.normal(3)
    conormal, projector = ng.Cross(n, ng.specialcf.tangential(3)), ng.Id(3) - ng.OuterProduct(n, n)

    def kinematics(u, moment, turn, shear):
        slope = ng.Grad(u).Trace()
        membrane = ng.Interpolate(ng.Sym(projector * slope), regge)
        bending = ng.Grad(shear.Trace()) - (u.Operator("hesseboundary").trans * n).Reshape((3, 3))
        kink = (turn.Trace() - shear.Trace() + slope.trans * n) * conormal
        return membrane, bending, kink, moment.Trace(), shear.Trace()

    (g, c, k, m, s), (dg, dc, dk, dm, ds) = (kinematics(*fields) for fields in space.TnT())
    stretch = e * young / (1 - nu**2) * ((1 - nu) * ng.InnerProduct(g, dg) + nu * ng.Trace(g) * ng.Trace(dg))
    compliance = 12 / (young * e**3) * ((1 + nu) * ng.InnerProduct(m, dm) - nu * ng.Trace(m) * ng.Trace(dm))
    transverse = case["shear_factor"] * e * young / (2 + 2 * nu) * s * ds
    a = ng.BilinearForm(space, symmetric=True, condense=True)
    a += stretch.Compile() * ng.ds
    a += (transverse - compliance + ng.InnerProduct(c, dm) + ng.InnerProduct(m, dc)).Compile() * ng.ds
    a += (k * (dm * conormal * conormal) + dk * (m * conormal * conormal)).Compile() * ng.ds(element_boundary=True)
    load = ng.LinearForm(case["load"](e, n) * space.TestFunction()[0] * ng.ds)
    solution = ng.GridFunction(space)

    def solve(stiffening):
        factor.Set(stiffening)
        a.Assemble()
        load.Assemble()
        load.vec.data += a.harmonic_extension_trans * load.vec
        solution.vec.data = a.mat.Inverse(space.FreeDofs(True), inverse="sparsecholesky") * load.vec
        # A vertex's value is not condensed, so the cells' inner values need not be recovered.
        return abs(solution.components[0].components[2].vec[vertex])

    return solve


if __name__ == "__main__":
    ng.SetNumThreads(1)
    ng.ngsglobals.msg_level = 0
    serve(prepare)
