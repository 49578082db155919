"""The pictures of the render mode "rgb_array".

`canvas` lays a picture out and finds the problem's scene. The scenes of the catalogue are in the
modules named after its families, and are built from the shapes of `sketch` and the `icons`.
"""
