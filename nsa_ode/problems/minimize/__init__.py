"""Finding x⋆ apart from any run, with a certificate that no change of units can fool. See docs/minimum.md.

`smooth` and `composite` are the two ways in, and `supplied` checks what the user claims. Both ways end in
`newton`, whose steps `plan` takes from `factored` or `iterative`, and in the verdict of `certificate`.
Where the Hessian cannot tell a minimum from a plateau or a saddle, `flatness` looks around.
"""
