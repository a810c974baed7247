"""The backward step: learned denoisers and the SARA proximity operator."""
