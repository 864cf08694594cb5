"""Two flat faces and a round rim, closed or on a neck."""

from fem_crista.inputs.key_tables import LENGTH, Faults
from fem_crista.inputs.parameters import Key
from fem_crista.mesh.meridian import Meridian
from fem_crista.shapes.shape import Shape, arc, join_curves, line

# The fillet between the neck and the lower face leaves some of the neck straight.
_FILLET_SHARE = 0.75


class Pancake(Shape):
    """A flat crista: two parallel faces and a round rim, closed or on a neck from z = 0."""

    kind = "pancake"
    radius = Key(LENGTH, "the outer radius.")
    thickness = Key(LENGTH, "the distance between the faces.")
    junction_radius = Key(LENGTH, "the radius of the neck. Without it, it is closed.", None)
    junction_length = Key(LENGTH, "from z = 0 to the lower face.", None)

    def meridian(self) -> Meridian:
        """Return the curve through any neck and its fillet, the lower face, the rim and the upper
        face.

        Its regions are "neck", "faces" and "rim". A closed pancake is centred on z = 0.
        """
        rim_radius = self.thickness / 2
        face_radius = self.radius - rim_radius
        bottom = self.junction_length or -rim_radius
        top = bottom + self.thickness
        neck = self.junction_radius
        hole_radius = 0.0
        neck_pieces = []
        if neck is not None:
            fillet = min(rim_radius, _FILLET_SHARE * bottom)
            hole_radius = neck + fillet
            neck_pieces = [
                ("neck", line((neck, 0), (neck, bottom - fillet))),
                ("neck", arc((hole_radius, bottom - fillet), (fillet, fillet), (180, 90))),
            ]
        return join_curves(
            *neck_pieces,
            ("faces", line((hole_radius, bottom), (face_radius, bottom))),
            ("rim", arc((face_radius, bottom + rim_radius), (rim_radius, rim_radius), (-90, 90))),
            ("faces", line((face_radius, top), (0, top))),
        )

    def typical_length(self) -> float:
        """Return the rim's radius of curvature, which sets the default mesh size."""
        return self.thickness / 2

    def ends(self) -> tuple[str, ...]:
        return () if self.junction_radius is None else ("junction",)

    def faults(self) -> Faults:
        """Yield (key, complaint) for a half-specified neck, or for sizes that do not fit."""
        radius, thickness, neck = self.radius, self.thickness, self.junction_radius
        if (neck is None) != (self.junction_length is None):
            yield f"junction_{'radius' if neck is None else 'length'}", "is required by a neck"
        if radius and thickness and radius <= thickness:
            yield "radius", "a pancake's radius must exceed its thickness"
        elif radius and thickness and neck and neck + thickness >= radius:
            yield "junction_radius", "must be less than the radius minus the thickness"
        if neck and self.junction_length and self.junction_length < neck / 2:
            yield "junction_length", "must be at least half of geometry.junction_radius"
