! The consumer and resource map, iterated PAR(3) times, for AUTO-07p. See make.py.
! PAR(1) is theta and PAR(2) is delta. Derivatives are by the complex step.

      SUBROUTINE CYCLE(U, P, YEARS)
      IMPLICIT NONE
      COMPLEX(KIND(1D0)) U(2), P(2), ALPHA, BETA, D, BORN
      INTEGER YEARS, K
      DO K = 1, YEARS
        ALPHA = P(2)/40
        BETA = P(2) - ALPHA*U(2) - 0.01D0
        D = 1 + ALPHA*U(1)*(EXP(BETA) - 1)/BETA
        BORN = U(2)*(BETA - LOG(D))/2
        U(2) = (U(2) + P(1)*U(1)*EXP(BETA)/D)/2
        U(1) = BORN
      END DO
      END SUBROUTINE CYCLE

      SUBROUTINE FUNC(NDIM, U, ICP, PAR, IJAC, F, DFDU, DFDP)
      IMPLICIT NONE
      INTEGER NDIM, ICP(*), IJAC, K
      DOUBLE PRECISION U(NDIM), PAR(*), F(NDIM), DFDU(NDIM, NDIM), DFDP(NDIM, *)
      COMPLEX(KIND(1D0)) Z(4)
      DO K = 1, 4
        Z = (/U(1), U(2), PAR(1), PAR(2)/)
        Z(K) = Z(K) + (0D0, 1D-30)
        CALL CYCLE(Z(1:2), Z(3:4), NINT(PAR(3)))
        F = REAL(Z(1:2))
        IF (IJAC > 0 .AND. K <= 2) DFDU(:, K) = AIMAG(Z(1:2))*1D30
        IF (IJAC > 1 .AND. K > 2) DFDP(:, K - 2) = AIMAG(Z(1:2))*1D30
      END DO
      END SUBROUTINE FUNC

      SUBROUTINE STPNT(NDIM, U, PAR, T)
      END SUBROUTINE STPNT
      SUBROUTINE BCND
      END SUBROUTINE BCND
      SUBROUTINE ICND
      END SUBROUTINE ICND
      SUBROUTINE FOPT
      END SUBROUTINE FOPT
      SUBROUTINE PVLS
      END SUBROUTINE PVLS
