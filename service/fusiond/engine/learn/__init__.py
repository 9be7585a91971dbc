"""What are the noises, offsets, gains, fading and transition? Sees settled ticks, and feeds the stages."""
